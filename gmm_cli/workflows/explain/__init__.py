"""`gmm explain`: the conventions under which a spec gives someone else's numbers."""
