"""The `rcdh` command. Each file is one command, and imports heavy things only when it runs."""
