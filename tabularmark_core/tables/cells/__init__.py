"""Reading cells: what the text or the type in a cell stands for, whichever way its file was saved."""
