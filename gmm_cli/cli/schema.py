"""`gmm schema`."""

from typing import Annotated, Literal

from typer import Argument

from gmm_cli.cli import console


def schema(
    kind: Annotated[Literal["spec", "result"], Argument(help="What it describes.")] = "spec",
) -> int:
    """Print the JSON Schema of a spec or of a result.

    Editors complete and check a spec whose first line names the schema.

    \b
    Examples:
      gmm schema > gmm.schema.json
      # yaml-language-server: $schema=gmm.schema.json
    """
    from gmm_cli.spec.schema import json_schema
    from gmm_cli.workflows.files.stored import json_file

    console.show(json_file(json_schema(kind)).encode())
    return 0
