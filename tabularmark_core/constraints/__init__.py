"""What a copy must keep: each column's domain, the publisher's limits, and the table's rules."""
