"""What the experiments' commands print. Nothing here is read as markup: paths are the user's text."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import rich.box
import rich.table
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from cajal_onnx.experiments.metrics import Metrics, measure_titles, shown
from cajal_onnx.experiments.tables import Table


class Screen:
    def __init__(self) -> None:
        self.console = Console(markup=False, emoji=False, highlight=False)

    def say(self, text: str) -> None:
        encoding = self.console.encoding
        printable = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
        self.console.print(printable.encode(encoding, "backslashreplace").decode(encoding), soft_wrap=True)

    @contextmanager
    def bar(self, unit: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yields a function to call with the number done."""
        columns = BarColumn(), MofNCompleteColumn(), TextColumn(unit), TimeRemainingColumn()
        with Progress(
            *columns, console=self.console, transient=True, disable=not self.console.is_terminal
        ) as bar:
            task = bar.add_task(unit, total=total)
            yield lambda done: bar.update(task, completed=done)

    def table(self, table: Table) -> None:
        drawn = rich.table.Table(
            *table.header, box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True
        )
        for column in drawn.columns:
            column.overflow = "fold"
        for row in table.rows:
            drawn.add_row(
                *(cell.replace("±", "+-") if self.console.options.ascii_only else cell for cell in row)
            )
        self.say(table.title)
        self.console.print(drawn)


def figures(task: str, measures: Mapping[str, float | None]) -> str:
    return ", ".join(
        f"{title} {'not finite' if (value := measures[name]) is None else shown(name, value)}"
        for name, title in measure_titles(task).items()
    )


def outcome(metrics: Metrics) -> str:
    if metrics.final is None:
        return f"diverged at step {metrics.diverged_at}"
    return figures(metrics.settings.task, metrics.final)
