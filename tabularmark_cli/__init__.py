"""The `tabularmark` command: arguments in, text or JSON out. Commands import what they need when they run."""
