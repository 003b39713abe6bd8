"""The built-in instruments: one commented TOML file each."""

from pathlib import Path

from rtcore.errors import choose

_FOLDER = Path(__file__).parent


def built_in_names() -> list[str]:
    """Return the names of the built-in instruments. `Retrieval` and `load_setup` accept each of them."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def built_in_text(name: str) -> str:
    return (_FOLDER / f"{choose(name, built_in_names(), 'instrument')}.toml").read_text(encoding="utf-8")
