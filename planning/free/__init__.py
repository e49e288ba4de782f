"""Plans from place to place: a short move to joints or to a pose, by any collision-free way."""
