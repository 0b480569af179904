/** A model that Node trained, in a page. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, it, onTestFinished } from 'vitest';
import { loadModel, SASRec, syntheticInteractions } from '../../src';
import { checkTensors, own, temporaryFolder, weightsOf } from '../api/support';
import { fileServer } from '../support/file-server';
import { describeWithChromium, launch } from './chromium';

const root = join(__dirname, '..', '..');
const wasm = join(root, 'node_modules/@tensorflow/tfjs-backend-wasm/dist');
const contents = `import { setWasmPaths } from '@tensorflow/tfjs-backend-wasm';
  import * as longspan from 'longspan';
  setWasmPaths('/');
  globalThis.longspan = longspan;`;

describeWithChromium('a checkpoint from Node', () => {
  checkTensors();

  it('recommends in a page from a URL, from chosen files and from IndexedDB, and comes back', async () => {
    const [{ url, files }, folder, data] = [
      await fileServer(),
      temporaryFolder(),
      syntheticInteractions({ users: 40, items: 30 }),
    ];
    const model = own(new SASRec({ items: data.items, dim: 8, layers: 1, maxLength: 16 }));
    await model.fit(data, { epochs: 2, blend: true, progress: false });
    for (const place of [folder, `${url}/models/shop`]) await model.save(place);
    const history = data.items.ids.slice(0, 4);
    const expected = (await model.recommend(history)).map((item) => ({
      ...item,
      score: expect.closeTo(item.score, 3),
    }));

    const { outputFiles } = await build({
      stdin: { contents, resolveDir: root },
      bundle: true,
      write: false,
      logLevel: 'error',
    });
    files.set('/main.js', outputFiles[0].contents);
    files.set(
      '/index.html',
      '<meta charset="utf-8"><input type="file" webkitdirectory><script src="main.js"></script>',
    );
    for (const name of readdirSync(wasm))
      if (name.endsWith('.wasm')) files.set(`/${name}`, readFileSync(join(wasm, name)));
    const browser = await launch();
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const recommend = (place, saveTo?) =>
      page.evaluate(
        async ([place, saveTo, history]) => {
          await longspan.useBackend('wasm');
          const model = await longspan.loadModel(place ?? document.querySelector('input').files);
          if (saveTo) await model.save(saveTo);
          return model.recommend(history);
        },
        [place, saveTo, history],
      );

    await page.goto(`${url}/index.html`);
    expect(await recommend('models/shop')).toEqual(expected);
    await page.setInputFiles('input', folder);
    expect(await recommend(undefined, 'indexeddb://shop')).toEqual(expected);
    await page.reload();
    expect(await recommend('indexeddb://shop', '/returned')).toEqual(expected);
    await expect(recommend('indexeddb://other')).rejects.toThrow(/has no config.json/);
    expect(weightsOf(own(await loadModel(`${url}/returned`)))).toEqual(weightsOf(model));
  });
});
