// A worker that runs the face model, off the thread that shows the stimuli.
// It is given the model and then pictures, and answers each with a few landmarks or null.

let mesh, wanted, found;

async function load({ files, landmarks }) {
  const addresses = new Map();
  for (const [name, content] of files) {
    const type = name.endsWith(".wasm") ? "application/wasm" : "text/javascript";
    addresses.set(name, URL.createObjectURL(new Blob([content], { type })));
  }
  const locateFile = (name) => addresses.get(name);
  // In a worker, this version forgets to pass on `locateFile` and to keep its WebGL context.
  self.createMediapipeSolutionsPackedAssets = { locateFile, print() {}, printErr() {} };
  importScripts(locateFile("face_mesh.js"));
  mesh = new FaceMesh({ locateFile });
  // On the processor, the model leaves the graphics card free to draw the stimuli.
  mesh.setOptions({ refineLandmarks: true, maxNumFaces: 1, useCpuInference: true });
  mesh.onResults(({ image, multiFaceLandmarks }) => {
    found = multiFaceLandmarks?.[0];
    image?.close();
  });
  await mesh.initialize();
  mesh.g.J = mesh.g.h.GL.currentContext.GLctx;
  wanted = landmarks;
  return null;
}

async function look(frame) {
  const image = await createImageBitmap(frame).finally(() => frame.close());
  const { width, height } = image;
  found = null;
  await mesh.send({ image }).finally(() => image.close());
  return found ? wanted.map((n) => [found[n].x * width, found[n].y * height]) : null;
}

onmessage = ({ data }) =>
  (wanted ? look(data) : load(data)).then(
    (face) => postMessage({ face }),
    (error) => postMessage({ error: String(error) }),
  );
