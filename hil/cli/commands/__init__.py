"""One module per group of commands, each with a Typer `app`.

These modules load on every start, `hil --help` included, so they import the library inside
their commands.
"""
