"""Turns a stream's smpCnt into time: the count is the time within the second, and arrival only picks the second.

The rate at which the count wraps is found from the stream itself. Frames seldom state it, SCL files often state it in
the wrong unit, and a wrong rate would give plausible phasors of the wrong frequency.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridwire.iec61850.sampled import Block, join

# 80, 96 and 256 samples a cycle at 50 and 60 Hz, and the rates of IEC 61869-9. Others are found at the first wrap.
STANDARD_RATES = (4000, 4800, 5760, 12800, 14400, 15360)
MAX_HOLD_NS = 1_500_000_000  # samples wait this long for their rate to be found

_SECOND_NS = 1_000_000_000
_MIN_HOLD_NS = 100_000_000
_MAX_HELD = 100_000
_MAX_DRIFT = 0.01  # of arrival against count; the nearest two standard rates are 6 % apart
_JUMP_NS = 20_000_000  # a longer step is believed only when the next sample follows on from it
_PAUSE_NS = _SECOND_NS // 2
_MAX_BIAS_NS = 100_000_000


class Timed(NamedTuple):
    """Samples at strictly rising times."""

    times_ns: NDArray[np.int64]
    block: Block
    rate_hz: int


def _delays_ns(block: Block, rate_hz: int) -> NDArray[np.int64]:
    """Arrival after the time of sampling, within half a second of the median."""
    delays: NDArray[np.int64] = block.arrivals_ns - block.smp_cnt * _SECOND_NS // rate_hz
    middle = _wrapped(int(delays[len(delays) // 2]))
    return (delays - middle + _PAUSE_NS) % _SECOND_NS - _PAUSE_NS + middle


def _wrapped(time_ns: int) -> int:
    return (time_ns + _PAUSE_NS) % _SECOND_NS - _PAUSE_NS


def find_rate(block: Block) -> int | None:
    """The rate at which the count keeps pace with the arrivals, judged by the promptest frames of each third."""
    counts, span_ns = block.smp_cnt, int(block.arrivals_ns[-1] - block.arrivals_ns[0])
    if len(counts) < 12:
        return None
    highest = int(np.partition(counts, -3)[-3])  # a wild count or two say nothing
    before_wraps = counts[:-1][(counts[1:] == 0) & (counts[:-1] >= highest)]
    rates = [*STANDARD_RATES, *sorted({int(count) + 1 for count in before_wraps}, reverse=True)[:1]]
    for rate_hz in rates:
        if rate_hz > highest:
            least = [np.partition(part, len(part) // 20)[len(part) // 20] for part in _thirds(block, rate_hz)]
            if max(least) - min(least) < _MAX_DRIFT * span_ns:
                return rate_hz
    return None


def _thirds(block: Block, rate_hz: int) -> list[NDArray[np.int64]]:
    return np.array_split(_delays_ns(block, rate_hz), 3)


class SampleClock:
    """One stream's times. Doubled, overtaken and stray samples are taken out and counted."""

    def __init__(self) -> None:
        self.rate_hz: int | None = None
        self.delay_ns = 0  # the least of late, from sampling to arrival
        self.lost = 0
        self.doubled = 0  # or overtaken
        self.untimed = 0  # dropped because their count fits no rate, or not their neighbours'
        self._held: list[Block] = []
        self._heard_ns = self._next_try_ns = 0
        self._offsets_ns: NDArray[np.int64] = np.empty(0, np.int64)  # by count
        self._newest_ns: int | None = None
        self._newest_arrival_ns = 0
        self._stray: Timed | None = None

    def push(self, block: Block) -> list[Timed]:
        arrivals_ns, before_ns = block.arrivals_ns, self._heard_ns
        self._heard_ns = int(arrivals_ns[-1])
        if abs(int(arrivals_ns[0]) - before_ns) + abs(self._heard_ns - before_ns) <= _PAUSE_NS:
            return self._time(block)
        # A unit that comes back after a pause may have been set to another rate.
        resumes = np.abs(np.diff(arrivals_ns, prepend=before_ns)) > _PAUSE_NS
        timed = []
        for rows in np.split(np.arange(len(resumes)), np.flatnonzero(resumes[1:]) + 1):
            if resumes[rows[0]]:
                timed += self.finish()
                self.rate_hz = self._newest_ns = None
            timed += self._time(block.pick(rows))
        return timed

    def _time(self, block: Block) -> list[Timed]:
        if self.rate_hz is None:
            return self._hold(block)
        if block.smp_cnt.max() >= self.rate_hz:
            beyond = block.smp_cnt >= self.rate_hz
            if len(np.unique(block.smp_cnt[beyond])) > 2:
                return self._rate_changed(block, int(beyond.argmax()))
            self.untimed += int(beyond.sum())
            block = block.pick(~beyond)
            if not len(block.smp_cnt):
                return []
        rate_hz, offsets_ns = self.rate_hz, self._offsets_ns[block.smp_cnt]
        # Leaning towards the delay so far keeps a delay of half a second from flipping between two seconds.
        bias_ns = max(-_MAX_BIAS_NS, min(self.delay_ns, _MAX_BIAS_NS))
        times_ns = (block.arrivals_ns - offsets_ns + (_PAUSE_NS - bias_ns)) // _SECOND_NS * _SECOND_NS + offsets_ns
        if self._newest_ns is not None and self._stray is None:
            newest = np.concatenate(((self._newest_ns,), times_ns))
            steps = newest[1:] - newest[:-1]
            if steps.max() <= _JUMP_NS:
                if steps.min() > 0:
                    return self._accept(Timed(times_ns, block, rate_hz))
                if steps.min() > -_JUMP_NS:  # two networks, of which one may bring what the other lost
                    distinct_ns, firsts = np.unique(times_ns, return_index=True)
                    fresh = firsts[distinct_ns > self._newest_ns]
                    self.doubled += len(times_ns) - len(fresh)
                    return self._accept(Timed(times_ns[fresh], block.pick(fresh), rate_hz))
        return self._sift(Timed(times_ns, block, rate_hz))

    def finish(self) -> list[Timed]:
        """What was still held when the stream ended."""
        timed = self._release() if self._held else []
        self.untimed += sum(len(block.smp_cnt) for block in self._held) + (self._stray is not None)
        self._held, self._stray = [], None
        return timed

    def _hold(self, block: Block) -> list[Timed]:
        now_ns = int(block.arrivals_ns[-1])
        if not self._held:
            self._next_try_ns = int(block.arrivals_ns[0]) + _MIN_HOLD_NS
        self._held.append(block)
        timed: list[Timed] = []
        if now_ns >= self._next_try_ns:
            self._next_try_ns = now_ns + _MIN_HOLD_NS // 2
            timed = self._release()
            while self._held and now_ns - self._held[0].arrivals_ns[0] > MAX_HOLD_NS:
                self.untimed += len(self._held.pop(0).smp_cnt)
        while sum(len(held.smp_cnt) for held in self._held) > _MAX_HELD:
            self.untimed += len(self._held.pop(0).smp_cnt)
        return timed

    def _release(self) -> list[Timed]:
        block = join(self._held)
        rate_hz = find_rate(block)
        if rate_hz is None or len(np.unique(block.smp_cnt[block.smp_cnt >= rate_hz])) > 2:
            return []
        self._held, self.rate_hz = [], rate_hz
        self._offsets_ns = (np.arange(rate_hz) * 2 * _SECOND_NS + rate_hz) // (2 * rate_hz)
        self.delay_ns = int(np.median(_delays_ns(block, rate_hz)))
        return self._time(block)

    def _rate_changed(self, block: Block, at: int) -> list[Timed]:
        rows = np.arange(len(block.smp_cnt))
        before = self._time(block.pick(rows[:at])) if at else []
        self.rate_hz = self._newest_ns = self._stray = None
        self._held.append(block.pick(rows[at:]))
        self._next_try_ns = int(block.arrivals_ns[at]) + _MIN_HOLD_NS
        return before

    def _sift(self, samples: Timed) -> list[Timed]:
        """The slow way, for samples around a pause, a step of the clock or a wild count."""
        first = 0
        stray = None
        if self._stray is not None:
            times_ns = np.concatenate((self._stray.times_ns, samples.times_ns))
            samples, first, stray = Timed(times_ns, join([self._stray.block, samples.block]), samples.rate_hz), 1, 0
        times, arrivals = samples.times_ns.tolist(), samples.block.arrivals_ns.tolist()
        runs: list[list[int]] = [[]]
        newest_ns, newest_arrival_ns, paced = self._newest_ns, self._newest_arrival_ns, len(times)
        for row in range(first, len(times)):
            step_ns = _PAUSE_NS if newest_ns is None else times[row] - newest_ns
            if -_PAUSE_NS < step_ns <= 0 or (stray is not None and times[row] == times[stray]):
                self.doubled += 1
                continue
            if 0 < step_ns <= _JUMP_NS:
                self.untimed += stray is not None
                runs[-1].append(row)
            elif stray is not None and 0 < times[row] - times[stray] <= _JUMP_NS:
                if _JUMP_NS < step_ns < _PAUSE_NS and 2 * (arrivals[row] - newest_arrival_ns) < step_ns:
                    paced = stray  # the count outran the arrivals: it wrapped early, or the clock was set
                    break
                runs.append([stray, row])
            else:
                self.untimed += stray is not None
                stray = row
                continue
            newest_ns, newest_arrival_ns, stray = times[row], arrivals[row], None

        def part(rows: list[int]) -> Timed:
            return Timed(samples.times_ns[rows], samples.block.pick(np.array(rows, np.intp)), samples.rate_hz)

        timed = [accepted for rows in runs for accepted in self._accept(part(rows))]
        self._stray = None if stray is None else part([stray])
        if paced < len(times):
            self._rate_changed(part(list(range(paced, len(times)))).block, 0)
        return timed

    def _accept(self, samples: Timed) -> list[Timed]:
        times_ns, arrivals_ns = samples.times_ns, samples.block.arrivals_ns
        if not len(times_ns):
            return []
        first_ns, last_ns = int(times_ns[0]), int(times_ns[-1])
        if self._newest_ns is not None and 0 < first_ns - self._newest_ns < _PAUSE_NS:
            self.lost += round((last_ns - self._newest_ns) * samples.rate_hz / _SECOND_NS) - len(times_ns)
        else:
            self.lost += round((last_ns - first_ns) * samples.rate_hz / _SECOND_NS) + 1 - len(times_ns)
        self._newest_ns, self._newest_arrival_ns = last_ns, int(arrivals_ns[-1])
        self.delay_ns = int((arrivals_ns - times_ns).min())
        return [samples]
