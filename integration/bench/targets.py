"""A measurement beside its target, and the table of them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """The target bounds `measured / against`. Without one, the row only informs."""

    what: str
    measured: float
    against: float
    at_least: float | None = None
    under: float | None = None

    @property
    def ratio(self) -> float:
        return self.measured / self.against

    @property
    def holds(self) -> bool:
        return (self.at_least is None or self.ratio >= self.at_least) and (
            self.under is None or self.ratio < self.under
        )

    @property
    def target(self) -> str:
        if self.at_least is None and self.under is None:
            return ""
        bound = f"under {self.under:.2f}x" if self.at_least is None else f"at least {self.at_least:.2f}x"
        return f"{bound}: {'met' if self.holds else 'MISSED'}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(measured: str, against: str, rows: list[Row]) -> bool:
    """Prints Markdown under those two headings, and returns whether every target holds."""
    print(f"| | {measured} | {against} | ratio | target |\n|---|--:|--:|--:|---|")
    for row in rows:
        print(f"| {row.what} | {figure(row.measured)} | {figure(row.against)} | {row.ratio:.2f}x | {row.target} |")
    print(flush=True)
    return all(row.holds for row in rows)
