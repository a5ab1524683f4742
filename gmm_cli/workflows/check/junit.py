"""Verdicts as JUnit XML, which CI servers display."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from gmm_cli.workflows.check.verdicts import Verdict


def junit_xml(verdicts: Sequence[Verdict]) -> bytes:
    """A test case per model. A difference is a failure; a model that did not run is an error."""
    counts = {
        "tests": str(len(verdicts)),
        "failures": str(sum(bool(verdict.differences) for verdict in verdicts)),
        "errors": str(sum(bool(verdict.errors) for verdict in verdicts)),
    }
    root = Element("testsuites", counts)
    suite = SubElement(root, "testsuite", counts, name="gmm check")
    for verdict in verdicts:
        case = SubElement(
            suite, "testcase", classname=_legal(verdict.spec), name=_legal(verdict.model)
        )
        if verdict.errors:
            body = SubElement(case, "error", message=_legal(verdict.errors[0]))
        elif verdict.differences:
            body = SubElement(case, "failure", message=verdict.headline)
        else:
            body = SubElement(case, "system-out")
        body.text = "\n".join(map(_legal, verdict.lines))
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _legal(text: str) -> str:
    """XML has no way to write most control characters."""
    return "".join(character if character.isprintable() else " " for character in text)
