import { exportModel, requireEmpty } from '../api/export';
import { TextModel } from '../api/text/text-model';
import { loadModel, useBackend } from '../index';
import type { RunningFlags } from './flags';
import { type LoadingFlags, loadingOptions } from './loading';
import { report } from './output';
import { Settings } from './settings';

interface ExportFlags extends RunningFlags, LoadingFlags {
  format?: 'transformers' | 'longspan';
}

export async function exportTo(path: string, out: string, flags: ExportFlags): Promise<void> {
  const { format = 'transformers', quantize, ...loading } = flags;
  if (quantize !== undefined && format === 'transformers')
    throw new Error('A folder for Transformers holds float32. Leave --quantize out, or add --format longspan.');
  await requireEmpty(out);
  await useBackend(flags.backend);
  const model = new Settings(flags, []).swapAttention(await loadModel(path, loadingOptions(loading)));
  if (!(model instanceof TextModel))
    throw new Error(`${path} holds a ${model.kind}. Only text models can be exported.`);
  const written = format === 'transformers' ? await exportModel(model, out) : undefined;
  if (!written) await (quantize === undefined ? model.merged() : model.merged().withQuantization(quantize)).save(out);
  report(flags, { model: model.kind, format, ...written, merged: Boolean(model.lora), out }, [
    `Wrote a ${written?.architecture ?? model.kind} to ${out}${model.lora ? ', with the adapters merged' : ''}.`,
  ]);
}
