"""From a suspect to a finding: noticing dropped files, tracing them, and recording what was found."""
