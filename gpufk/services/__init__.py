"""The surroundings of a run, none of which changes its numbers: saving, spreading and showing work."""
