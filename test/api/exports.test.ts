/** Every name here stays working in all later releases. Add one only when users need it, and never take one out. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import * as index from '../../src';
import * as portable from '../../src/portable';

const words = (text) => text.trim().split(/\s+/);

const everywhere = {
  values: words(`
    AnchorAttention associativeRecallTask attention attentionPattern attentionTypes backendInfo BERT BERT4Rec
    BERTClassifier bootstrapTrees calibrateAnchor calibrateBatchMax calibrateFlashPrefill calibrateILRe calibrateLtri
    calibrateMMInference calibrateTokenTiming CausalLM copyTask createAttention DenseAttention EncoderDecoder
    FlashPrefillAttention Interactions leafStatistics LISAAttention lisaPreset LISARecommender MMInferenceAttention
    MRAAttention NystromAttention parseInteractions parseLabelledText passkeyTask Popularity PrescoringAttention
    ReformerAttention retrievePassages SADA SASRec StarAttention StemAttention stemBudgets stemMetric
    syntheticInteractions Tokenizer TreeformerAttention useBackend ZETAAttention
    checkAttention registerAttention HSTU HSTUAttention ItemFeatures PairCounts loadModel`),
  types: words(`
    AnsweredPrompt AssociativeRecallTaskOptions AttentionChoice AttentionConfig AttentionLayer AttentionLayerOptions
    AttentionName AttentionOptions AttentionPattern BackendInfo BackendName BatchMaxCalibration
    BatchMaxCalibrationOptions BERT4RecFitOptions BERTClassifierOptions BERTOptions BootstrapOptions BootstrapStage
    Catalogue CausalLMOptions Classification ClassifierFitOptions ClassifierHeadOptions CompressionChoice
    ContextConfig ContextName CopyTaskOptions DecodeOptions DraftOptions DraftReport EmbedOptions EncodeOptions
    EncoderDecoderOptions Encoding EpochReport EvaluateOptions FitOptions FitReport FromRowsOptions
    FromSequencesOptions GeneratedPiece GenerateOptions Generation ILReCalibration ILReCalibrationOptions
    InteractionRow ItemId Kept LabelledInput LabelledText LabelledTextOptions LabelMetrics LanguageData LanguageFitOptions
    LeafStatistics LtriCalibration LtriCalibrationOptions MaskCandidate MaskedData MaskedFitOptions MemoryUse
    MixedInput MMInferenceCalibration MMInferenceCalibrationOptions NewTokenizerOptions PairFitOptions
    PairGenerateOptions ParseInteractionsOptions Passage PasskeyTaskOptions RankingMetrics Recommendation Recommender
    RecommenderFitOptions RecommenderOptions RecommendOptions RetrievalConfig SADAExample SADAFitOptions
    SADAGenerateOptions SADAMemory SADAMetrics SADAOptions SASRecOptions Segment SimilarOptions SplitOptions
    StepReport StopReason StreamDecoder SyntheticOptions Task TextInput TextModel TextPair ThresholdCalibration
    ThresholdCalibrationOptions TokenExample TokenMetrics TokenTimingCalibration TrainTokenizerOptions
    TransformerConfig TransformerOptions VCCOptions
    IdVector RecommendAllOptions FeatureKind FeatureOptions FeatureRow History HistoryEvent Moment
    PairCountsFitOptions PairCountsOptions
    AttentionDefinition RegisteredAttention Chat ChatMessage ChatOptions LoRAOptions ReadProgress
    AnyModel LoadModelOptions ModelKind ModelLocation Quantization`),
};

const nodeOnly = {
  values: words(`
    compareAttention downloadDataset loadInteractions loadLabelledText loadText loadTokenizer rankInfo
    exportModel loadItemFeatures toHtml`),
  types: words(`
    CompareOptions Comparison DatasetName DownloadOptions HtmlOptions LoadInteractionsOptions
    LoadTextOptions LoadFeaturesOptions RankInfo`),
};

/** Types leave no trace at run time, so they are read from the source. `others` are the exports that list no names. */
function declaredIn(file) {
  const source = readFileSync(join(__dirname, '..', '..', 'src', file), 'utf8');
  const types = [...source.matchAll(/^export (type )?\{([^}]*)\}/gm)].flatMap(([, allTypes, list]) =>
    [...list.matchAll(/(type )?(?:\w+ as )?(\w+)/g)].filter(([, type]) => allTypes || type).map(([, , name]) => name),
  );
  return { types: types.sort(), others: source.match(/^export (?!(type )?\{).*/gm) ?? [] };
}

describe('the public names', () => {
  it('are these in a browser', () => {
    expect(Object.keys(portable).sort()).toEqual(everywhere.values.toSorted());
    expect(declaredIn('portable.ts')).toEqual({ types: everywhere.types.toSorted(), others: [] });
  });

  it('are those and a few more in Node', () => {
    expect(Object.keys(index).sort()).toEqual([...everywhere.values, ...nodeOnly.values].sort());
    expect(declaredIn('index.ts')).toEqual({
      types: nodeOnly.types.toSorted(),
      others: ["export * from './portable';"],
    });
  });
});
