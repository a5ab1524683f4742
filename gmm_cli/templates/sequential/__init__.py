"""The `sequential` template: stages whose estimates enter the later ones."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.sequential.section import SequentialSpec

TEMPLATE = Template(
    __name__, SequentialSpec, own_weights=("stages",), initial="stages", scheme="one_step"
)
