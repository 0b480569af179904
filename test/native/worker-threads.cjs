// Trains in several worker threads at once, terminates another in the middle of its work, and then trains again.
// The main thread never loads the addon, so each worker's exit is a chance to unload it from under the pool.
const { once } = require('node:events');
const { isMainThread, parentPort, Worker, workerData } = require('node:worker_threads');

async function train() {
  const { CausalLM, useBackend } = require('../../dist');
  const backend = await useBackend('native');
  parentPort.postMessage('ready');
  const text = Array.from({ length: 1025 }, (_, i) => (i * i) % 50);
  parentPort.on('message', async () => {
    // Large enough for the kernels to share their work with the pool.
    const model = new CausalLM({ vocabularySize: 50, dim: 64, layers: 1, maxLength: 128 });
    const { epochs } = await model.fit(text, { epochs: 2, batchSize: 4, progress: false });
    parentPort.postMessage({ backend, losses: epochs.map(({ loss }) => loss) });
  });
}

function multiplyForEver() {
  const addon = require('../../dist/kernels/native/addon').loadAddon();
  const n = 256;
  const [a, b, out] = [0, 1, 2].map(() => new Float32Array(n * n));
  const args = { a, b, out, m: n, n, k: n, aBatch: 1, bBatch: 1, transposeA: false, transposeB: false };
  for (let calls = 0; ; calls++) {
    addon.call('matMul', args);
    if (calls === 2) parentPort.postMessage('ready');
  }
}

async function started(job) {
  const worker = new Worker(__filename, { workerData: job });
  await once(worker, 'message');
  return worker;
}

async function resultOf(worker) {
  worker.postMessage('go');
  const [result] = await once(worker, 'message');
  return result;
}

async function main() {
  await (await started('multiply')).terminate();
  const together = await Promise.all([0, 1].map(() => started('train')));
  const doomed = await started('multiply');
  const [terminated, ...results] = await Promise.all([doomed.terminate(), ...together.map(resultOf)]);
  console.log(JSON.stringify({ terminated, results, alone: await resultOf(together[0]) }));
  await started('multiply');
  process.exit(0); // with a kernel under way
}

if (isMainThread) main();
else if (workerData === 'train') train();
else multiplyForEver();
