// The service's notes in the page's own words. Its messages name the API's fields, which the page does not show.

import { inProse } from "./elements.js";
import { titleOf } from "./runs.js";

const FORECAST = "A forecast rests on simulation alone, and on the detectors reaching their design.";

// Each function takes the note's `message`, the `answer` that holds it and its `observation`. No words drop the note.
const COMMON_WORDS = {
  threshold_kept: () => "", // the page always states each run's threshold
  run_replaced: ({ message }) => `This service's own models stand in for the shipped ones of ${runsListedIn(message)}.`,
};

export const BINARY_WORDS = {
  ...COMMON_WORDS,
  angles_averaged: () => "Averaged over the sky, and over every angle left blank.",
  zero_spin_assumed: () => "A spin that is left blank is zero.",
  below_template_bank: () => "This binary is lighter than any template of the searches, so there is no answer for it.",
  out_of_domain: ({ observation }) => `This binary lies outside what the model was trained on: ${observation.domainInWords}.`,
  simulation_only: ({ message, observation }) =>
    observation.isForecast ? FORECAST : `For such a binary, the answer rests on simulation alone in ${runsListedIn(message)}.`,
};

export const POPULATION_WORDS = {
  ...COMMON_WORDS,
  zero_spin_assumed: () => "The second component has no spins.",
  rising_mass_function: () => "With this mass slope, heavy black holes are more common than light ones. Check its sign.",
  peak_truncated: () => "The peak is cut off at 100 M☉.",
  few_effective_samples: () => "So few of these mergers are detected that the figures are not reliable.",
  z_max_truncates: ({ answer }) => `Over 1% of the detections would lie beyond z = ${answer.z_max}, where this population ends.`,
  out_of_domain: ({ observation }) => `Some of the detections lie outside what the model was trained on: ${observation.domainInWords}.`,
  simulation_only: ({ message, observation }) => (observation.isForecast ? FORECAST : message),
};

// The notes that put a figure in doubt. The headline points to them, because they may have scrolled out of view.
const CAUTIONS = ["below_template_bank", "out_of_domain", "few_effective_samples", "rising_mass_function", "z_max_truncates"];

export const isCaution = ({ code }) => CAUTIONS.includes(code);

// Such a message ends with a colon and a list of the runs' names.
function runsListedIn(message) {
  const names = message.slice(message.lastIndexOf(":") + 1).match(/[\w-]+/g);
  return inProse(names.map(titleOf));
}

// Returns each distinct note once, as { code, text }. One that only some of the observations have is led by their titles.
export function notesInWords(observations, answers, words) {
  const notes = new Map();
  observations.forEach((observation, place) => {
    const answer = answers[place];
    for (const { code, message } of answer.notes) {
      const text = words[code]?.({ message, answer, observation }) ?? message;
      if (!text) continue;
      if (!notes.has(text)) notes.set(text, { code, titles: new Set() });
      notes.get(text).titles.add(observation.title);
    }
  });
  return [...notes].map(([text, { code, titles }]) => {
    const isCommon = titles.size === observations.length;
    return { code, text: isCommon ? text : `${inProse([...titles])}: ${text}` };
  });
}
