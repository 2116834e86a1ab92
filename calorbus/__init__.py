"""calorbus turns a battery lab's instruments into a continuous calorimeter."""

__version__ = "0.1.0"
