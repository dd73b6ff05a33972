import type { NamedMethod } from "../algorithms/method";
import { createExtragradientMethod } from "../algorithms/paper/extragradient";
import {
  createConstantMethod,
  createDiminishingMethod,
  createNormalizedMethod,
} from "../algorithms/paper/gradient-projection";
import { formatValue } from "../input/checks";
import type { MethodName, MethodSettings } from "../types";
import { createAutoMethod } from "./auto";
import type { Method } from "./method";

function toMethod(namedMethod: NamedMethod): Method {
  return {
    name: namedMethod.name,
    isAdaptive: false,
    createSteps(context, state) {
      const { input } = context.problem;
      return namedMethod.createSteps(context, state, {
        jacobian: context.formulation.jacobian,
        modulus: context.cache.modulus,
        lipschitz: input.lipschitz,
        hasPenalty: input.penalties.length > 0,
      });
    },
  };
}

const METHOD_FACTORIES: {
  [Name in MethodName]: (settings: MethodSettings & { name: Name }) => Method;
} = {
  auto: createAutoMethod,
  constant: (settings) => toMethod(createConstantMethod(settings)),
  diminishing: (settings) => toMethod(createDiminishingMethod(settings)),
  normalized: (settings) => toMethod(createNormalizedMethod(settings)),
  extragradient: (settings) => toMethod(createExtragradientMethod(settings)),
};

export function checkMethod(method: MethodName | MethodSettings): Method {
  const settings = typeof method === "object" && method !== null ? method : { name: method };
  if (Object.hasOwn(METHOD_FACTORIES, settings.name)) return METHOD_FACTORIES[settings.name](settings as never);
  throw new TypeError(
    `method ${formatValue(settings.name)} is unknown; choose one of ${Object.keys(METHOD_FACTORIES).join(", ")}`,
  );
}
