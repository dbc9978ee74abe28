"""The records of docs/methods/faults.md for a scalar, a sensor at a time, with dense matrices."""

from math import exp, inf, isfinite, isnan, log, nan

import numpy as np

W, L2, SHOULDER2, FORGET = 30, 16, 2.8**2, 6


class Sensor:
    def __init__(self, h):
        self.h, self.trust = h, 1.0
        self.m = self.mean = self.recent = self.v = self.held = self.repeats = self.changes = 0
        self.last = self.step = self.expected = nan

    def read(self, z, noise, floor, sure):
        """Extend the record, and return the variance before its cap."""
        change = (z - self.last) ** 2
        self.last, self.repeats = z, self.repeats + 1
        if change > floor:
            self.step, self.repeats = np.fmin(self.step, change), 0
            self.changes += 1
        square = (z - self.recent) ** 2
        if self.m >= 3 and sure * square > 2 * L2 * max(self.v, noise):
            square, self.held = min(square, change), self.held + 1
            if self.held >= min(self.m, W):
                self.m = self.held = 0
        else:
            self.held = 0
        self.m += not self.held
        rate = 1 / min(self.m, W)
        if not self.held:
            self.recent += rate * (z - self.recent)
            self.mean += (z - self.mean) / self.m
        return (1 - rate) * (self.v + rate * square)

    def judge(self, z, x, A, medians, sure):
        """The record's weight and its four votes."""
        rounding, typical, spread, usual_error = np.exp(medians)
        floor = (4e-10 * self.mean) ** 2 + 1e-200
        noise = np.fmax(typical, floor)
        cap = 2 * L2 * noise if self.m >= 3 else inf
        v = self.v if isnan(z) else self.read(z, noise, floor, sure)
        if self.m == 0:
            return 0, [nan] * 4
        self.v = min(v, cap, self.v + (cap - self.v) / min(self.m, W))
        if W * (self.recent - self.mean) ** 2 > L2 * max(self.v, noise):
            self.m, self.mean = W, self.recent

        error = np.nanmax([noise / self.m, 2 * rounding - noise, floor])
        own = max(self.v / self.m, error)
        correlated = np.minimum(own * spread / usual_error, max(self.v, noise))
        scale = np.maximum(np.fmax(correlated, own), spread)
        usual = np.nan_to_num(usual_error)
        weight = np.fmin(typical / np.maximum(own, spread - 2 * usual), self.m)
        square = (self.mean - self.h * x) ** 2
        motion, self.expected = np.nan_to_num((self.h * x - self.expected) ** 2), self.h * x
        misfit = square / (1 + weight * self.h**2 / (A or nan) / L2)
        loud = np.nan_to_num(self.v / typical)
        frozen = self.repeats > W and typical > 5 * rounding
        if not isnan(z):
            score = sure * np.fmax(misfit / np.maximum(scale, L2 * motion), loud)
            self.trust = 0 if frozen or self.held else np.clip(1.5 - score / L2, 0, 1)
        doubt = np.nan_to_num(misfit / np.maximum(SHOULDER2 * error, spread)) + loud / SHOULDER2
        step = self.step / 4 if self.changes > 1 else nan
        v = v + np.fmin(rounding, step) if self.m > 1 else nan
        votes = step, v, np.maximum(square / 0.455, error), nan if isnan(typical) else error
        return weight * exp(-(doubt**2) / 2) * (not frozen), votes


def run(h, readings, heard):
    """Yield the estimates and the trust. `heard(t)` has ones for receivers by senders."""
    n, sensors = len(h), [Sensor(own) for own in h]
    mixed, sums, tally = np.zeros((n, 3)), np.zeros((n, 3)), np.zeros((n, 2, 4))
    x, medians, upheaval, age = np.full(n, nan), np.full((n, 4), nan), np.zeros(n), np.ones(n)
    for t, z in enumerate(readings):
        links = heard(t)
        degree, trust = links.sum(1), np.array([sensor.trust for sensor in sensors])
        P = (links - np.eye(n)) * (0.2 + 0.8 * trust) / np.maximum.outer(degree, degree)
        P += np.diag(1 - P.sum(1))
        age += ~np.isnan(x)
        for i, sensor in enumerate(sensors):
            sure = (max(age[i] - 3, 0) / (age[i] + FORGET)) ** 2
            weight, votes = sensor.judge(z[i], x[i], sums[i, 0], medians[i], sure)
            keep = max(1 - FORGET / age[i], 1e-50)
            kept = max(keep * exp(-2 * upheaval[i]), 1e-50)
            kept = np.fmin(kept, age[i] * exp(medians[i, 1] - medians[i, 2]) / (mixed[i, 2] or nan))
            fresh = weight * np.array([h[i] ** 2, h[i] * sensor.mean, 1])
            mixed[i] = kept * mixed[i] + (1 - kept) * fresh
            sums[i] = kept * sums[i] + (1 - kept) * mixed[i]
            tally[i] *= keep**2
            for k, vote in enumerate(votes):
                if isfinite(vote):
                    say = (1 - keep**2) / np.fmax(abs(log(vote) - medians[i, k]), 1) / degree[i]
                    tally[i, :, k] += say * log(vote), say
        mixed, sums = P @ mixed, P @ sums
        tally = np.einsum("ij,jab->iab", links / degree[:, None], tally)
        with np.errstate(invalid="ignore"):
            found, x = tally[:, 0] / tally[:, 1], sums[:, 1] / sums[:, 0]
        upheaval, medians = np.nan_to_num(abs(found - medians)[:, 2]), found
        yield x, np.array([sensor.trust for sensor in sensors])
