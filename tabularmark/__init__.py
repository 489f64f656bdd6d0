"""The publisher's side of TabularMark."""
