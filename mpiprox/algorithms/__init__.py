"""One file for each method, the step-size rules, and the users that a method works on."""
