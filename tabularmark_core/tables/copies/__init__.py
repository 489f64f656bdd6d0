"""Writing copies: new values in a source's own spelling, with everything else left as it was."""
