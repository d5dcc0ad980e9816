"""The subcommands and their flags. They join `files`, `analysis` and `rendering`."""
