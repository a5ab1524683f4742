"""The bootstrap, with moments recentred as Hall and Horowitz (1996) require."""
