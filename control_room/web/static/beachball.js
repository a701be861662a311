// A moment tensor's first motions on the lower hemisphere, in equal-area projection, with north at the top.

import { element } from "./common.js";

const PIXELS = 220; // twice as many as are shown
const [COMPRESSION, DILATATION] = [[76, 201, 240, 255], [223, 230, 239, 255]];

// `tensor` is a matrix on the axes north, east and down.
export function beachball(tensor) {
  const canvas = element("canvas", { id: "beachball", width: PIXELS, height: PIXELS, role: "img", ariaLabel: "First motions on the lower hemisphere; compressions are blue" });
  const image = new ImageData(PIXELS, PIXELS);
  for (let pixel = 0; pixel < PIXELS * PIXELS; pixel++) {
    const north = 1 - (2 * Math.floor(pixel / PIXELS) + 1) / PIXELS;
    const east = (2 * (pixel % PIXELS) + 1) / PIXELS - 1;
    const squared = north ** 2 + east ** 2;
    if (squared > 1) continue;
    const ray = [north * Math.sqrt(2 - squared), east * Math.sqrt(2 - squared), 1 - squared];
    const amplitude = tensor.reduce((sum, line, i) => sum + ray[i] * (line[0] * ray[0] + line[1] * ray[1] + line[2] * ray[2]), 0);
    image.data.set(amplitude > 0 ? COMPRESSION : DILATATION, 4 * pixel);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
