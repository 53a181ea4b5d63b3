"""One step of a Runge-Kutta method, and the choice of its length."""
