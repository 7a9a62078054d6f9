import { Chart, logSpaced } from "./chart.js";
import { Panel, formatted, post, withModel } from "./panel.js";

const FIELDS = [
  ["mass_1_source", "Mass 1, source (M☉)", 30],
  ["mass_2_source", "Mass 2, source (M☉)", 25],
  ["redshift", "Redshift", 0.4],
  ["a_1", "Spin 1", 0],
  ["a_2", "Spin 2", 0],
  ["cos_inclination", "cos inclination", ""],
  ["cos_tilt_1", "cos tilt 1", ""],
  ["cos_tilt_2", "cos tilt 2", ""],
];
const REDSHIFTS = [0.003, 3];
const TOTAL_MASSES = [2, 600];
const [COLUMNS, ROWS] = [36, 24];

export function binaryPanel() {
  const panel = new Panel("binary", async () => {
    // Text that is no number is sent as it is, so that the service's own message appears beside it.
    const given = inputs.filter((input) => input.value.trim());
    const binary = Object.fromEntries(given.map(({ name, value }) => [name, Number.isFinite(+value) ? +value : value]));
    const body = withModel({ binaries: binary });
    panel.showCode("pdet", body, (keywords) => `client.predict(${keywords})[0]`);
    const answer = await post("pdet", body);

    const redshifts = logSpaced(...REDSHIFTS, 90);
    const total = binary.mass_1_source + binary.mass_2_source;
    const centres = (range, count) => logSpaced(...range, 2 * count + 1).filter((_, index) => index % 2);
    const cells = centres(REDSHIFTS, ROWS).flatMap((z) => centres(TOTAL_MASSES, COLUMNS).map((mass) => [mass / total, z]));
    const grid = {
      mass_1_source: cells.map(([scale]) => scale * binary.mass_1_source),
      mass_2_source: cells.map(([scale]) => scale * binary.mass_2_source),
      redshift: cells.map(([, z]) => z),
    };
    const [curve, map] = await Promise.all(
      [{ redshift: redshifts }, grid].map((columns) => post("pdet", withModel({ binaries: { ...binary, ...columns } }))),
    );

    return () => {
      panel.find("#pdet").textContent = formatted(answer.pdet[0]);
      const others = answer.notes.filter(({ code }) => code !== "angles_averaged").map(({ message }) => message);
      panel.showNotes(["Averaged over the sky, and over every angle left blank.", ...others]);
      const redshift = { label: "Redshift", range: REDSHIFTS, ticks: [0.01, 0.1, 1], log: true };
      const probability = { label: "Probability", range: [0, 1], ticks: [0, 0.25, 0.5, 0.75, 1] };
      new Chart(panel.find("#curve"), redshift, probability, 200)
        .line(redshifts, curve.pdet, "first")
        .mark(binary.redshift, answer.pdet[0]);
      const mass = { label: "Total source mass (M☉)", range: TOTAL_MASSES, ticks: [3, 10, 30, 100, 300], log: true };
      new Chart(panel.find("#map"), mass, redshift, 270)
        .cells(COLUMNS, map.pdet, map.in_domain)
        .mark(total, binary.redshift);
    };
  });
  const inputs = FIELDS.map(([name, label, value]) =>
    panel.addField(name, label, { type: "text", autocomplete: "off", placeholder: value === "" ? "isotropic" : "", value }),
  );
  return panel;
}
