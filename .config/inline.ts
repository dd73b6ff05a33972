// At shrink level 0 asc copies whole loops into their callers, which adds a tenth to the binary and gains
// no speed. At level 1 it leaves even the smallest helpers as calls, which is seven times slower. This inlines those alone.
import binaryen from "assemblyscript/binaryen";

export function inlineHelpers(module: binaryen.Module): void {
  const { SIMD128, MutableGlobals, NontrappingFPToInt, SignExt, BulkMemory, BulkMemoryOpt } = binaryen.Features;
  module.setFeatures(SIMD128 | MutableGlobals | NontrappingFPToInt | SignExt | BulkMemory | BulkMemoryOpt);
  binaryen.setOptimizeLevel(3);
  binaryen.setShrinkLevel(0);
  binaryen.setLowMemoryUnused(true);
  binaryen.setFlexibleInlineMaxSize(70);
  binaryen.setAllowInliningFunctionsWithLoops(false);
  module.runPasses(["inlining-optimizing"]);
  // Then mere wrappers, and loops as short as a copy: V8 saves its registers around each call.
  binaryen.setAlwaysInlineMaxSize(10);
  binaryen.setFlexibleInlineMaxSize(30);
  binaryen.setAllowInliningFunctionsWithLoops(true);
  module.runPasses(["inlining-optimizing", "reorder-locals", "reorder-globals-always"]);
}
