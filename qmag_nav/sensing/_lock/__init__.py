"""A Kalman filter that stays locked to Ramsey fringes in a fast field, with mains hum."""
