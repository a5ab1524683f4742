"""A first `logit` spec, from the columns at hand."""

from functools import partial

from gmm_cli.assembly.index.starter import binary_draft
from gmm_cli.assembly.starter.examples import choices

example = choices
draft = partial(binary_draft, "logit")
