import { startClassifier } from "./classifier";
import { startConvergence } from "./convergence";
import { startMembrane } from "./membrane";
import { getElement } from "./page";

const viewInitializers = { membrane: startMembrane, classifier: startClassifier, convergence: startConvergence };
const initializedViews = new Set<string>();

function showView(): void {
  const selectedView =
    (["classifier", "convergence"] as const).find((name) => location.hash === `#${name}`) ?? "membrane";
  for (const name of Object.keys(viewInitializers)) {
    getElement(`${name}-view`).hidden = name !== selectedView;
    document
      .querySelector(`a[href="#${name}"]`)
      ?.setAttribute("aria-current", name === selectedView ? "page" : "false");
  }
  if (!initializedViews.has(selectedView)) viewInitializers[selectedView]();
  initializedViews.add(selectedView);
}

addEventListener("hashchange", showView);
showView();
