"""From a source to a delivered copy for every buyer. `pipeline` lists the steps."""
