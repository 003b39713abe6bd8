"""The commands for published a priori climatologies: `apriori list` and `download`."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from instruments.setups.published import Published

app = typer.Typer(no_args_is_help=True, help="List or download the a priori climatologies that others have published.")


def _describe(published: "Published") -> None:
    print(f"{published.name}: {published.contents}.")
    print(f"  Gases: {', '.join(published.checksums)}")
    print(f"  Owner: {published.owner}.")
    print(f"  Terms: {published.terms}. See https://github.com/{published.repository}")


@app.command("list")
def list_published() -> None:
    """Say what each climatology holds, whose it is, and whether it is here."""
    from instruments.files.atmospheres.downloads import download_folder, is_downloaded
    from instruments.setups.published import PUBLISHED

    for published in PUBLISHED.values():
        _describe(published)
        count = sum(is_downloaded(published, gas) for gas in published.checksums)
        state = f"{count} of {len(published.checksums)} files are in {download_folder(published)}"
        print(f"  {state}" if count else f"  Not downloaded. Run: {published.command}")


@app.command()
def download(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="As `mesoline apriori list` gives them.")],
    species: Annotated[list[str] | None, typer.Option(help="Fetch only this gas. The option may be repeated.")] = None,
    mirror: Annotated[str | None, typer.Option(help="The web address of a folder that has the same files.")] = None,
) -> None:
    """Fetch climatologies from their owners' repositories, and verify their checksums. This uses the network."""
    from instruments.files.atmospheres import downloads
    from instruments.setups.published import PUBLISHED
    from rtcore.errors import choose

    for published in [PUBLISHED[choose(name, PUBLISHED, "published a priori")] for name in names]:
        gases = [choose(gas, published.checksums, f"gas of {published.name}") for gas in species or published.checksums]
        _describe(published)
        for gas in gases:
            downloads.download(published, gas, mirror)
        example = "O3" if "O3" in gases else gases[0]
        print(f"  Kept in {downloads.download_folder(published)}")
        print(f'  Use it in a setup as: atmosphere.apriori.{example} = "{published.name}"')
