// The webcam's pictures go to the face model's worker, and nowhere else.
import * as clock from "./clock.js";

const INTERVAL = 0.1; // seconds between pictures, at least
const TROUBLES = {
  NotFoundError: "missing",
  OverconstrainedError: "missing",
  NotAllowedError: "refused",
  SecurityError: "refused",
};

const sleep = (seconds) => new Promise((wake) => setTimeout(wake, 1000 * seconds));

function exchange(worker, message, transfer) {
  return new Promise((resolve, reject) => {
    worker.onmessage = ({ data }) => (data.error ? reject(data.error) : resolve(data.face));
    worker.onerror = reject;
    worker.postMessage(message, transfer);
  });
}

async function track(worker, video, { files, landmarks }, onSample, signal) {
  const fetched = async (name) => [name, await (await fetch(name)).arrayBuffer()];
  const model = await Promise.all(files.map(fetched));
  await exchange(worker, { files: model, landmarks }, model.map(([, content]) => content));
  await video.play();
  while (!signal.aborted) {
    const shown = await new Promise((take) => video.requestVideoFrameCallback((_, it) => take(it)));
    const began = clock.now();
    const taken = (shown.captureTime ?? shown.presentationTime) / 1000;
    const frame = new VideoFrame(video); // a handle, so this thread copies no pixels
    onSample(taken, await exchange(worker, frame, [frame]));
    // On a slow computer, the model leaves half of its time to the stimuli and the EEG.
    const took = clock.now() - began;
    await sleep(Math.max(INTERVAL - took, Math.min(took, 2)));
  }
}

// Calls `onSample(time, face)` until it cannot go on or `signal` ends it, and then says why.
export async function watch(video, plan, onSample, signal) {
  let stream;
  try {
    const wanted = { width: 1280, height: 720, frameRate: 15, facingMode: "user" };
    stream = await navigator.mediaDevices.getUserMedia({ video: wanted });
  } catch (error) {
    return TROUBLES[error.name] ?? "busy";
  }
  const [camera] = stream.getVideoTracks();
  const worker = new Worker("face.js");
  video.srcObject = stream;
  const ended = new Promise((end) => (camera.onended = signal.onabort = end));
  try {
    await Promise.race([ended, track(worker, video, plan, onSample, signal)]);
    return "stopped";
  } catch (error) {
    console.error(error);
    return camera.readyState === "ended" ? "stopped" : "model";
  } finally {
    worker.terminate();
    camera.stop();
    video.srcObject = null;
  }
}
