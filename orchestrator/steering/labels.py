"""Handing out the labels of one port."""

LABELS_PER_PORT = 4094
Label = tuple[tuple[str, int], int]
"""The node and port whose pool it is from, and its number."""


class LabelPool:
    """One port's labels, handed out from 1 in rotation.

    A barrier does not wait for a switch's datapath cache, which may act on a deleted rule for
    seconds more. So a label that has come back is the last to go out again.
    """

    __slots__ = ("_again", "_last", "_taken", "count")

    def __init__(self, start: int = 0) -> None:
        """The first label is the one after `start`."""
        self._taken = 0  # Bit n - 1 stands for the number n.
        self._again: list[int] = []  # A label once for each holder but the first.
        self._last, self.count = start, 0

    def __len__(self) -> int:
        return self.count

    def take(self, most: int) -> int | None:
        """Take a number that is at most `most`, if one is free."""
        for passed in self._last % most, 0:
            rest = self._taken >> passed
            if (number := passed + (~rest & rest + 1).bit_length()) <= most:
                self._taken |= 1 << number - 1
                self._last, self.count = number, self.count + 1
                return number
        return None

    def hold(self, number: int) -> None:
        """Take a given number. It is free again once each holder has given it back."""
        if self._taken & (bit := 1 << number - 1):
            self._again.append(number)
        else:
            self._taken |= bit
            self._last, self.count = number, self.count + 1

    def give_back(self, number: int) -> None:
        if number in self._again:
            self._again.remove(number)
        elif self._taken & (bit := 1 << number - 1):
            self._taken ^= bit
            self.count -= 1
