"""From a suspect to a finding. `trace` lists the steps."""
