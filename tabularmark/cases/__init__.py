"""Cases: a finding with all that the other side's expert needs to check it. docs/case-format.md specifies them."""
