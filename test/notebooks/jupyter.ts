/** Executes notebooks with nbconvert and a tslab kernel. */
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { install, once, packedFolder, run } from '../support/packed';

export const hasJupyter = spawnSync('which', ['jupyter-nbconvert']).status === 0;

/** tslab has a project of its own, because the TypeScript that it brings would take the place of ours as `tsc`. */
function kernelFolder() {
  return once('tslab', async (folder) => {
    await install(folder, ['--ignore-scripts', 'tslab@1.0.22']);
    const argv = [process.execPath, join(folder, 'node_modules/tslab/bin/tslab'), 'kernel', '--config-path'];
    const spec = { argv: [...argv, '{connection_file}'], display_name: 'TypeScript', language: 'typescript' };
    mkdirSync(join(folder, 'kernels/tslab'), { recursive: true });
    writeFileSync(join(folder, 'kernels/tslab/kernel.json'), JSON.stringify(spec));
  });
}

/** The text of the notebook after running it on its built-in data, beside the packed library. A failing cell rejects. */
export async function execute(path) {
  const [folder, name] = [await packedFolder(), basename(path)];
  copyFileSync(path, join(folder, name));
  const options = ['record_timing=False', 'startup_timeout=300'].map((option) => `--ExecutePreprocessor.${option}`);
  await run(folder, 'jupyter-nbconvert', ['--execute', '--inplace', ...options, name], {
    JUPYTER_PATH: await kernelFolder(),
    JUPYTER_DATA_DIR: join(folder, '.jupyter'),
    RATINGS: '',
    TEXT: '',
  });
  const notebook = JSON.parse(readFileSync(join(folder, name), 'utf8'));
  // tslab leaves cells unnumbered, which reads as if they had not run.
  for (const [i, cell] of notebook.cells.filter((cell) => cell.cell_type === 'code').entries())
    cell.execution_count = i + 1;
  return `${JSON.stringify(notebook, null, 1)}\n`;
}
