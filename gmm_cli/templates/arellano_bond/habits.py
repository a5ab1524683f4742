"""What `as_printed` asks of a panel. The work is in `printed`, which is imported on use."""

from typing import NamedTuple


class Habits(NamedTuple):
    is_stata: bool = False
    is_xtabond2: bool = False


HABITS = {None: Habits(), "xtabond": Habits(True), "xtabond2": Habits(True, True)}
