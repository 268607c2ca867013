"""What was read from a table, and what became of the rest."""

from dataclasses import dataclass, field

from risk_agents.labels.labels import summarise


@dataclass
class Account:
    """In a message it stands for the table's name."""

    source: str
    rows: int = 0
    dates: str = "no dates, so the rows stand in their own order"
    notes: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return self.source

    def note(self, count: int, what: str) -> None:
        if count:
            self.notes.append(f"{what}: {count:,}")

    @property
    def text(self) -> str:
        unused = [f"unused columns: {summarise(list(map(repr, self.unused)), 10)}"] * bool(self.unused)
        return f"{self.source}: " + "; ".join([f"{self.rows:,} rows", self.dates, *self.notes, *unused]) + "."
