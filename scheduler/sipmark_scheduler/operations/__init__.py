"""What can be asked of sipmark. Commands, routes and streams all call these."""
