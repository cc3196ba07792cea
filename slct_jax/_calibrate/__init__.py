"""From a timer's raw recording to a capture whose time counts from the wall."""
