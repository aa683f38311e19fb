"""The calendar that every form shares: seasons, steps, periods, and the spacing of occasions."""
