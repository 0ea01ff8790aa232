"""The names under which checkpoints hold the old messages that a delay may still deliver."""

PREFIX = "past "


def history_name(turn: int, by_link: bool, dtype: str, width: int) -> str:
    return f"{PREFIX}{turn} {'link' if by_link else 'user'} {dtype} {width}"


def parse_history_name(name: str) -> tuple[bool, str, int]:
    """Whether the messages are by link, their dtype, and their width."""
    _, kind, dtype, width = name.removeprefix(PREFIX).split()
    return kind == "link", dtype, int(width)
