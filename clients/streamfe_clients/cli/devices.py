from rich.console import Console
from rich.table import Table

from streamfe_clients.cli.console import printable, say


def devices() -> None:
    """List the microphones. --device takes an index or part of a name."""
    from streamfe_clients.microphone import input_devices

    found = input_devices()
    if not found:
        say("No microphone was found. Files and network audio work without one.")
        return
    table = Table(box=None, pad_edge=False)
    table.add_column("index", justify="right")
    table.add_column("name", overflow="fold")
    table.add_column("channels", justify="right")
    table.add_column("rate (Hz)", justify="right")
    table.add_column("system")
    table.add_column("")
    for device in found:
        table.add_row(
            str(device.index),
            printable(device.name),
            str(device.channels),
            str(device.sample_rate),
            device.host_api,
            "(default)" if device.is_default else "",
        )
    Console(markup=False, highlight=False, emoji=False).print(table)
