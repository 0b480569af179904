/** The public names that work on every platform. Browsers get these; src/index.ts adds those that need Node. */

export type { AnsweredPrompt } from './api/answered';
export { type AttentionPattern, attentionPattern } from './api/attention-pattern';
export {
  type BatchMaxCalibration,
  type BatchMaxCalibrationOptions,
  calibrateBatchMax,
} from './api/batch-max-calibration';
export { BERT, type BERTOptions, type MaskCandidate, type MaskedData, type MaskedFitOptions } from './api/bert';
export { BERT4Rec, type BERT4RecFitOptions } from './api/bert4rec';
export { CausalLM, type CausalLMOptions, type LanguageData } from './api/causal-lm';
export {
  BERTClassifier,
  type BERTClassifierOptions,
  type Classification,
  type ClassifierFitOptions,
  type ClassifierHeadOptions,
  type LabelledInput,
} from './api/classifier';
export {
  EncoderDecoder,
  type EncoderDecoderOptions,
  type PairFitOptions,
  type PairGenerateOptions,
  type TextPair,
} from './api/encoder-decoder';
export type { DraftOptions, GeneratedPiece, GenerateOptions, Generation } from './api/generation';
export { calibrateILRe, type ILReCalibration, type ILReCalibrationOptions } from './api/ilre-calibration';
export type { LanguageFitOptions } from './api/language-fit';
export { lisaPreset } from './api/lisa-preset';
export { LISARecommender } from './api/lisa-recommender';
export { calibrateLtri, type LtriCalibration, type LtriCalibrationOptions } from './api/ltri-calibration';
export type { MixedInput, Segment } from './api/mixed-input';
export {
  calibrateMMInference,
  type MMInferenceCalibration,
  type MMInferenceCalibrationOptions,
} from './api/mminference-calibration';
export { type Passage, type RetrievalConfig, retrievePassages } from './api/passages';
export { Popularity } from './api/popularity';
export type { EvaluateOptions, ItemId, Recommendation, RecommendOptions, SimilarOptions } from './api/ranker';
export type { Recommender, RecommenderFitOptions, RecommenderOptions } from './api/recommender';
export { SADA, type SADAGenerateOptions } from './api/sada';
export type { SADAExample, SADAFitOptions, SADAMetrics } from './api/sada-data';
export type { SADAMemory } from './api/sada-memory';
export { SASRec, type SASRecOptions } from './api/sasrec';
export type { TextInput, TextModel } from './api/text-model';
export {
  calibrateAnchor,
  calibrateFlashPrefill,
  type ThresholdCalibration,
  type ThresholdCalibrationOptions,
} from './api/threshold-calibration';
export { calibrateTokenTiming, type TokenTimingCalibration } from './api/token-timing-calibration';
export { type BootstrapOptions, type BootstrapStage, bootstrapTrees } from './api/tree-bootstrap';
export { type LeafStatistics, leafStatistics } from './api/tree-statistics';
export type { Catalogue } from './data/interactions/catalogue';
export { type FromRowsOptions, type FromSequencesOptions, Interactions } from './data/interactions/interactions';
export type { InteractionRow } from './data/interactions/memory';
export { type ParseInteractionsOptions, parseInteractions } from './data/interactions/parse';
export type { SplitOptions } from './data/interactions/split';
export { type SyntheticOptions, syntheticInteractions } from './data/interactions/synthetic';
export {
  type AssociativeRecallTaskOptions,
  associativeRecallTask,
  type CopyTaskOptions,
  copyTask,
  type PasskeyTaskOptions,
  passkeyTask,
  type Task,
  type TokenExample,
} from './data/tasks';
export { type LabelledText, type LabelledTextOptions, parseLabelledText } from './data/text/labelled';
export {
  type DecodeOptions,
  type EncodeOptions,
  type Encoding,
  type NewTokenizerOptions,
  type StreamDecoder,
  Tokenizer,
  type TrainTokenizerOptions,
} from './data/tokenizers/tokenizer';
export type { ContextConfig, ContextName } from './inference/contexts';
export type { StopReason } from './inference/generate';
export type { MemoryUse } from './inference/policy';
export type { DraftReport } from './inference/token-timing/options';
export { type BackendInfo, type BackendName, backendInfo, useBackend } from './kernels/backends';
export type { AttentionLayer, AttentionLayerOptions } from './layers/attention/layer';
export {
  AnchorAttention,
  createAttention,
  DenseAttention,
  FlashPrefillAttention,
  LISAAttention,
  MMInferenceAttention,
  MRAAttention,
  NystromAttention,
  PrescoringAttention,
  ReformerAttention,
  StarAttention,
  StemAttention,
  TreeformerAttention,
  ZETAAttention,
} from './layers/attention/layers';
export { type AttentionConfig, type AttentionName, attentionTypes } from './layers/attention/registry';
export { stemBudgets, stemMetric } from './layers/attention/stem-plug-in';
export type { SADAOptions } from './layers/sada/options';
export type { VCCOptions } from './layers/vcc/options';
export type { AttentionChoice, CompressionChoice, TransformerConfig, TransformerOptions } from './models/config';
export { type AttentionOptions, attention } from './ops/attention';
export type { LabelMetrics } from './training/objectives/labels';
export type { TokenMetrics } from './training/objectives/tokens';
export type { EpochReport, FitOptions, FitReport, StepReport } from './training/options';
export type { RankingMetrics } from './training/ranking';
