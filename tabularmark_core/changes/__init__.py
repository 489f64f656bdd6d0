"""What differs between the rows that a buyer holds and their copy of a new release."""
