"""A drawn person who looks where they are told, as a file that Chromium plays as its camera."""

import os
import time

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFilter

from client.acquisition.gaze.webcam.calibration import POINTS
from client.acquisition.gaze.webcam.face_model import has_face_model
from parties import until

WIDTH, HEIGHT = 640, 480
_FINE = 3  # it is drawn larger, so that an iris can move by a part of a pixel
# An iris's way across a 16:9 screen. The eyes are 100 pixels apart, which stands for 63 mm, so this
# is what an eye of 12 mm radius does before a 24-inch screen at 60 cm.
TRAVEL = np.array([-15.4, 9.2])


def draw_face(gaze):
    """`gaze` is a point of the screen, as fractions. The camera sees it mirrored."""
    image = Image.new("RGB", (WIDTH * _FINE, HEIGHT * _FINE), (150, 165, 175))
    pen = ImageDraw.Draw(image)

    def box(x, y, a, b):
        x, y = x + WIDTH / 2, y + 215
        return [round(_FINE * edge) for edge in (x - a, y - b, x + a, y + b)]

    for place, colour in [
        ((0, 330, 230, 130), (50, 70, 110)),  # shoulders
        ((0, 180, 58, 70), (190, 145, 120)),  # neck
        ((0, -25, 128, 140), (55, 38, 28)),  # hair
        ((-113, 25, 14, 32), (205, 155, 130)),
        ((113, 25, 14, 32), (205, 155, 130)),
        ((0, 28, 112, 150), (222, 176, 148)),
        ((-50, -3, 36, 21), (200, 152, 128)),  # sockets
        ((50, -3, 36, 21), (200, 152, 128)),
        ((0, 56, 26, 15), (196, 144, 120)),  # nose
        ((0, 30, 10, 32), (232, 188, 160)),
        ((-12, 62, 7, 4), (100, 60, 50)),
        ((12, 62, 7, 4), (100, 60, 50)),
        ((0, 106, 39, 13), (180, 100, 95)),  # mouth
        ((0, 105, 39, 2), (95, 45, 45)),
        ((-52, -30, 32, 6), (70, 48, 36)),  # brows
        ((52, -30, 32, 6), (70, 48, 36)),
    ]:
        pen.ellipse(box(*place), colour)
    image = image.filter(ImageFilter.BoxBlur(2 * _FINE))
    eyeballs, lids = Image.new("RGB", image.size, (240, 236, 232)), Image.new("1", image.size)
    x, y = (np.asarray(gaze) - 0.5) * TRAVEL
    for side in (-50, 50):
        ImageDraw.Draw(eyeballs).ellipse(box(side + x, y, 9.5, 9.5), (85, 58, 36))
        ImageDraw.Draw(eyeballs).ellipse(box(side + x, y, 4, 4), (10, 10, 10))
        upper, lower = (
            [tuple(box(side + 23 * t, bulge * (1 - t * t), 0, 0)[:2]) for t in np.linspace(-1, 1, 21)]
            for bulge in (-11 + 0.6 * y, 8 + 0.3 * y)  # lids follow the eye
        )  # fmt: skip
        ImageDraw.Draw(image).line(upper, (50, 32, 28), 5 * _FINE)
        ImageDraw.Draw(image).line(lower, (140, 90, 80), 3 * _FINE)
        ImageDraw.Draw(lids).polygon(upper + lower[::-1], 1)
    return Image.composite(eyeballs, image, lids).reduce(_FINE)


class Camera:
    """A film of one picture. Chromium reads it anew each time, so it can change while it plays."""

    def __init__(self, path):
        self.path, self._pictures, self._shown = path, {}, ()
        self.changes = []  # when, by the wall clock, and to which point
        self.flags = ["--use-fake-device-for-media-stream", f"--use-file-for-fake-video-capture={path}"]  # fmt: skip
        self.flags.append("--screen-info={1280x720}")
        path.touch()
        self.show((0.5, 0.5))

    def picture(self, gaze):
        if gaze not in self._pictures:
            image = draw_face(gaze) if gaze else Image.new("RGB", (WIDTH, HEIGHT), "grey")
            luma, *colours = image.convert("YCbCr").split()
            planes = [luma.tobytes(), *(colour.reduce(2).tobytes() for colour in colours)]
            start = f"YUV4MPEG2 W{WIDTH} H{HEIGHT} F15:1 Ip A1:1 C420jpeg\nFRAME\n"
            self._pictures[gaze] = b"".join([start.encode(), *planes])
        return self._pictures[gaze]

    def show(self, gaze):
        """None is an empty room."""
        if gaze != self._shown:
            self._shown, picture = gaze, self.picture(gaze)
            with self.path.open("r+b") as file:
                file.write(picture)
            self.changes.append([time.time(), *(gaze or [np.nan] * 2)])

    def calibrate(self, browser):
        """Follows the dot, and again if a starved machine made the result too coarse."""
        for point in POINTS:
            self.picture(point)

        def follow():
            if place := browser.js("!point.hidden && [point.style.left, point.style.top]"):
                self.show(tuple(round(float(side[:-1]) / 100, 3) for side in place))
            return browser.js("points.hidden")

        for _ in range(4):
            until(
                lambda: browser.js("document.getElementById('calibrate').ariaDisabled") == "false"
            )
            browser.press("c")
            until(follow)
            browser.js("check.textContent = ''")
            if "allows for it" in until(lambda: browser.text("check")):
                return
        raise AssertionError(browser.text("check"))

    def misses(self, saved, facts):
        """In screen heights, for each picture that was not taken just as the eyes jumped."""
        rows, changes = np.loadtxt(saved, skiprows=1), np.array(self.changes)
        taken, (width, height) = rows[:, 0] + facts["started"], facts["screen"]
        early, late = (np.searchsorted(changes[:, 0], taken + by) - 1 for by in (-0.15, 0.15))
        offsets = (rows[:, 1:3] - changes[early, 1:]) * [width / height, 1]
        return np.hypot(*offsets.T)[early == late]


def require_face_model():
    if not has_face_model():
        reason = "the face model is not here: run fedeeg-site face-model"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
