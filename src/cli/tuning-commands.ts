/** The flags of fine-tuning, and the `export` command. */
import { type Command, Option } from 'commander';
import * as flags from './flags';
import type { LoadingFlags } from './loading';

export interface TuningFlags extends LoadingFlags {
  lora?: boolean;
  loraRank?: number;
  loraAlpha?: number;
  loraTargets?: string[];
}

const adapterFlags = () => [
  new Option('--base <model>', 'for LoRA adapters: their base model (default: where it was in training)'),
  new Option('--other-weights', 'accept a base with other values in its weights'),
];

const tuningFlags = () => [
  new Option('--lora', 'with --from: train and save only low-rank adapters'),
  flags.numeric('--lora-rank <n>', 'their rank (default: 8)'),
  flags.numeric('--lora-alpha <n>', 'they are scaled by this over their rank (default: 16)'),
  flags.ids('--lora-targets <layers>', 'some of query,key,value,output,gate,up,down (default: all)'),
  ...adapterFlags(),
];

const memoryFlags = () => [
  flags.numeric('--accumulate <n>', 'batches whose gradients make one step'),
  new Option('--recompute', 'save memory by running each block again in the backward pass'),
  new Option('--no-recompute', 'keep all activations, even of a pretrained model'),
];

/** Call it once the commands that it adds flags to are there. */
export function addTuningCommands(program: Command): void {
  const add = (command: Command, options: Option[]) => {
    for (const option of options) command.addOption(option);
  };
  for (const command of program.commands) {
    if (['evaluate', 'generate', 'chat'].includes(command.name())) add(command, adapterFlags());
    for (const task of command.name() === 'train' ? command.commands : [])
      add(task, [...(task.name() === 'rec' ? [] : tuningFlags()), ...memoryFlags()]);
  }

  const description = 'write a text model, with any adapters merged, as a folder that Transformers loads';
  flags
    .withOptions(program.command('export <model> <out>').description(description), [
      new Option('--format <name>', 'longspan only merges (default: transformers)').choices([
        'transformers',
        'longspan',
      ]),
      ...adapterFlags(),
      flags.quantize(),
      flags.ignore(),
      ...flags.running(),
    ])
    .action(async (path, out, given) => (await import('./export.js')).exportTo(path, out, given));
}
