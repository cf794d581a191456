"""Stage two: rounds with the whole check, for whatever the quick stage leaves or does not take."""
