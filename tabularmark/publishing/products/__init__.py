"""What a release of several related tables adds to the steps of one."""
