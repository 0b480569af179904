/** Everything that uses longspan. It runs in a worker, so that the page stays responsive. */
import { setWasmPaths } from '@tensorflow/tfjs-backend-wasm';
import plain from '@tensorflow/tfjs-backend-wasm/dist/tfjs-backend-wasm.wasm?url';
import simd from '@tensorflow/tfjs-backend-wasm/dist/tfjs-backend-wasm-simd.wasm?url';
import threaded from '@tensorflow/tfjs-backend-wasm/dist/tfjs-backend-wasm-threaded-simd.wasm?url';
import { attentionTypes, Popularity, parseInteractions, SASRec, syntheticInteractions, useBackend } from 'longspan';
import type { Reply, Request, Settings } from './messages';

// The bundler renames these files, so tfjs has to be told where they are.
setWasmPaths({
  'tfjs-backend-wasm.wasm': plain,
  'tfjs-backend-wasm-simd.wasm': simd,
  'tfjs-backend-wasm-threaded-simd.wasm': threaded,
});

const sizes = {
  small: { shape: { dim: 32, layers: 1, maxLength: 60 }, recipe: { batchSize: 32, learningRate: 0.01 } },
  standard: { shape: {}, recipe: {} },
};

const send = (reply: Reply) => postMessage(reply);
const builtInLog = () => syntheticInteractions({ users: 400 });
let data = builtInLog();
let trained: { model: SASRec; includeSeen: boolean } | undefined;
let stop = new AbortController();

function forgetModel() {
  trained?.model.dispose();
  trained = undefined;
}

async function load(file?: File) {
  data = file ? parseInteractions(new Uint8Array(await file.arrayBuffer()), { label: file.name }) : builtInLog();
  forgetModel();
  const notes = [
    ...data.warnings,
    ...Object.entries(data.dropped).map(([reason, rows]) => `Rows left out (${reason}): ${rows}.`),
    ...(data.hasTimes ? [] : ['There is no time column, so rows count as oldest first.']),
    ...(file ? [] : ['Generated data: its scores say nothing about real data.']),
  ];
  send({ type: 'loaded', label: data.label, users: data.users.size, items: data.items.size, size: data.size, notes });
}

async function train({ attention, backend, size, epochs, includeSeen }: Settings, signal: AbortSignal) {
  const chosen = await useBackend(backend);
  forgetModel();
  send({ type: 'started', backend: chosen });
  const model = new SASRec({ ...sizes[size].shape, items: data.items, attention, seed: 1 });
  trained = { model, includeSeen };
  const { steps, stopped, bestEpoch, seed } = await model.fit(data, {
    ...sizes[size].recipe,
    epochs,
    includeSeen,
    signal,
    onStep: (report) => send({ type: 'step', report }),
  });
  send({ type: 'evaluating' });
  const kept = bestEpoch ? `, keeping epoch ${bestEpoch}, which validated best` : '';
  send({
    type: 'trained',
    summary: `${stopped === 'aborted' ? 'Stopped' : 'Finished'} after step ${steps}${kept}. ${attention} attention, seed ${seed}.`,
    model: await model.evaluate(data, { includeSeen }),
    popularity: await new Popularity(data).evaluate(data, { includeSeen }),
    users: data.users.ids.slice(0, 100),
  });
  await recommend(data.users.ids[0]);
}

async function recommend(user: string) {
  if (!trained) return;
  const { ids } = data.items;
  const indices = [...data.sequence(data.users.indexOf(user))];
  const items = await trained.model.recommend(
    indices.map((item) => ids[item]),
    { k: 5, includeSeen: trained.includeSeen },
  );
  const history = indices.slice(-5).map((item) => data.items.titleOf(item) ?? ids[item]);
  send({ type: 'recommended', user, history, items });
}

/** Requests run one at a time, so that a model is never disposed while it is in use. */
let queue = Promise.resolve();
function enqueue(work: () => Promise<void>) {
  queue = queue.then(work).catch((error) => send({ type: 'failed', message: error?.message ?? String(error) }));
}

addEventListener('message', ({ data: request }: MessageEvent<Request>) => {
  if (request.type === 'stop') return stop.abort();
  if (request.type === 'recommend') return enqueue(() => recommend(request.user));
  stop = new AbortController();
  const { signal } = stop;
  enqueue(() => (request.type === 'load' ? load(request.file) : train(request.settings, signal)));
  enqueue(async () => send({ type: 'idle' }));
});

const causal = Object.entries(attentionTypes).filter(([, supports]) => supports.causal);
send({ type: 'ready', attention: causal.map(([name]) => name) });
