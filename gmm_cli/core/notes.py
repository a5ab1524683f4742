"""What a run has to tell its user besides the numbers."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """Warnings fail a `--strict` run; remarks state a convention or what was inferred."""

    warnings: list[dict[str, str]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def warn(self, code: str, message: str) -> None:
        warning = {"code": code, "message": message}
        if warning not in self.warnings:
            self.warnings.append(warning)

    def remark(self, message: str) -> None:
        if message not in self.remarks:
            self.remarks.append(message)

    def extend(self, other: "Notes") -> None:
        for warning in other.warnings:
            self.warn(**warning)
        for message in other.remarks:
            self.remark(message)
