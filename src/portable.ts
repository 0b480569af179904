/** The public names that work on every platform. Browsers get these; src/index.ts adds those that need Node. */

export { type AttentionPattern, attentionPattern } from './api/compare/attention-pattern';
export { checkAttention } from './api/compare/laws';
export { type AnyModel, type LoadModelOptions, loadModel, type ModelKind } from './api/load';
export type { AnsweredPrompt } from './api/papers/answered';
export {
  type BatchMaxCalibration,
  type BatchMaxCalibrationOptions,
  calibrateBatchMax,
} from './api/papers/batch-max';
export { calibrateILRe, type ILReCalibration, type ILReCalibrationOptions } from './api/papers/ilre';
export { lisaPreset } from './api/papers/lisa/preset';
export { LISARecommender } from './api/papers/lisa/recommender';
export { calibrateLtri, type LtriCalibration, type LtriCalibrationOptions } from './api/papers/ltri';
export {
  calibrateMMInference,
  type MMInferenceCalibration,
  type MMInferenceCalibrationOptions,
} from './api/papers/mminference';
export { type Passage, type RetrievalConfig, retrievePassages } from './api/papers/passages';
export { SADA, type SADAGenerateOptions } from './api/papers/sada';
export type { SADAExample, SADAFitOptions, SADAMetrics } from './api/papers/sada/data';
export type { SADAMemory } from './api/papers/sada/memory';
export {
  calibrateAnchor,
  calibrateFlashPrefill,
  type ThresholdCalibration,
  type ThresholdCalibrationOptions,
} from './api/papers/threshold-calibration';
export { calibrateTokenTiming, type TokenTimingCalibration } from './api/papers/token-timing';
export { type BootstrapOptions, type BootstrapStage, bootstrapTrees } from './api/papers/treeformer/bootstrap';
export { type LeafStatistics, leafStatistics } from './api/papers/treeformer/statistics';
export { BERT4Rec, type BERT4RecFitOptions } from './api/recommend/bert4rec';
export type { RecommenderFitOptions } from './api/recommend/fit-options';
export type { History, HistoryEvent, ItemId, Moment } from './api/recommend/history';
export { HSTU } from './api/recommend/hstu';
export { PairCounts, type PairCountsFitOptions, type PairCountsOptions } from './api/recommend/pair-counts';
export { Popularity } from './api/recommend/popularity';
export type {
  EvaluateOptions,
  RecommendAllOptions,
  Recommendation,
  RecommendOptions,
  SimilarOptions,
} from './api/recommend/ranker';
export type { Recommender, RecommenderOptions } from './api/recommend/recommender';
export { SASRec, type SASRecOptions } from './api/recommend/sasrec';
export type { IdVector } from './api/recommend/vectors';
export { BERT, type BERTOptions, type MaskCandidate, type MaskedData, type MaskedFitOptions } from './api/text/bert';
export {
  CausalLM,
  type CausalLMOptions,
  type ChatOptions,
  type DraftOptions,
  type GenerateOptions,
  type LanguageData,
} from './api/text/causal-lm';
export type { Chat } from './api/text/chat';
export {
  BERTClassifier,
  type BERTClassifierOptions,
  type Classification,
  type ClassifierFitOptions,
  type ClassifierHeadOptions,
  type LabelledInput,
} from './api/text/classifier';
export type { EmbedOptions } from './api/text/embed';
export {
  EncoderDecoder,
  type EncoderDecoderOptions,
  type PairFitOptions,
  type PairGenerateOptions,
  type TextPair,
} from './api/text/encoder-decoder';
export type { GeneratedPiece, Generation } from './api/text/generation';
export type { LanguageFitOptions } from './api/text/language-fit';
export type { MixedInput, Segment } from './api/text/mixed-input';
export type { TextInput, TextModel } from './api/text/text-model';
export { type FeatureKind, type FeatureOptions, type FeatureRow, ItemFeatures } from './data/features/item-features';
export type { Catalogue } from './data/interactions/catalogue';
export { type FromRowsOptions, type FromSequencesOptions, Interactions } from './data/interactions/interactions';
export type { InteractionRow } from './data/interactions/memory';
export { type ParseInteractionsOptions, parseInteractions } from './data/interactions/parse';
export type { SplitOptions } from './data/interactions/split';
export { type SyntheticOptions, syntheticInteractions } from './data/interactions/synthetic';
export type { Quantization } from './data/packed/quantize';
export type { ModelLocation } from './data/storage/held';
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
export type { ChatMessage } from './data/tokenizers/chat-template';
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
export type { ReadProgress } from './inference/pace';
export type { Kept, MemoryUse } from './inference/policy';
export type { DraftReport } from './inference/token-timing/options';
export { type BackendInfo, type BackendName, backendInfo, useBackend } from './kernels/backends';
export type { AttentionLayer, AttentionLayerOptions } from './layers/attention/layer';
export {
  AnchorAttention,
  createAttention,
  DenseAttention,
  FlashPrefillAttention,
  HSTUAttention,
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
export { type AttentionDefinition, registerAttention } from './layers/attention/register';
export {
  type AttentionConfig,
  type AttentionName,
  attentionTypes,
  type RegisteredAttention,
} from './layers/attention/registry';
export { stemBudgets, stemMetric } from './layers/attention/stem/plug-in';
export type { LoRAOptions } from './layers/lora';
export type { SADAOptions } from './layers/sada/options';
export type { VCCOptions } from './layers/vcc/options';
export type { AttentionChoice, CompressionChoice, TransformerConfig, TransformerOptions } from './models/config';
export { type AttentionOptions, attention } from './ops/attention';
export type { LabelMetrics } from './training/objectives/labels';
export type { TokenMetrics } from './training/objectives/tokens';
export type { EpochReport, FitOptions, FitReport, StepReport } from './training/options';
export type { RankingMetrics } from './training/ranking';
