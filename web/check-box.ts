import type { Answer, JobName } from '../src/client/browser.js'
import type { Check } from '../src/shapes/check.js'
import { askBot } from './ask.js'
import { type Child, h } from './dom.js'
import { ms, shortKey } from './format.js'
import { runOnSubmit } from './job-form.js'
import { turnedAway } from './relay-verdict.js'
import { badge, relayLink, verdict } from './widgets.js'

/** Above the longest time-out of a check over Tor. */
const WAIT_MS = 150_000

/** The three probes of a check side by side, and the reason for each that failed. */
export function probes({ online, readable, writable, rtt, errors }: Check): Child {
  const refusal = turnedAway(errors.open)
  // Nothing was read or written, and the other errors only repeat this one.
  if (refusal)
    return h('p', { class: 'refusal' }, badge('warn', refusal), ' ', h('bdi', { class: 'faint' }, errors.open))
  const probe = (name: string, value: boolean | null, took: number | null): Child =>
    h('li', {}, h('span', { class: 'label' }, name), verdict(value, took === null ? 'Yes' : ms(took), 'No'))
  return [
    h(
      'ul',
      { class: 'probes' },
      probe('Opens', online, rtt.open),
      probe('Reads', readable, rtt.read),
      probe('Writes', writable, rtt.write),
    ),
    h(
      'ul',
      { class: 'reasons' },
      Object.entries(errors).map(([check, reason]) => h('li', {}, h('b', {}, check), ' ', h('bdi', {}, reason))),
    ),
  ]
}

export function proof({ event }: Pick<Answer<JobName>, 'event'>): HTMLElement {
  const summary = h(
    'summary',
    {},
    `Signature verified: kind ${event.kind} from `,
    h('code', {}, shortKey(event.pubkey)),
  )
  return h('details', { class: 'proof' }, summary, h('pre', { tabindex: 0 }, JSON.stringify(event, null, 2)))
}

/** Sends a real job. With `url` it is one button for that relay, and leaves showing the check to `onChecked`. */
export function checkBox(onChecked: () => void, url?: string): HTMLElement {
  const input = h('input', {
    type: url ? 'hidden' : 'text',
    value: url,
    'aria-label': 'Relay to check',
    placeholder: 'relay.example.com',
    required: true,
    maxlength: 512,
    inputmode: 'url',
    autocapitalize: 'off',
    spellcheck: 'false',
  })
  const form = h('form', {}, input, h('button', { class: 'primary' }, url ? 'Check now' : 'Check'))
  const outcome = runOnSubmit(form, 'Not checked', async (progress) => {
    const answer = await askBot('check-relay', {
      inputs: [{ value: input.value.trim(), type: 'url' }],
      params: { max_age: 0 },
      signal: AbortSignal.timeout(WAIT_MS),
      onProgress: (words) => progress(words || 'The bot is checking…'),
    })
    const [check] = answer.result.relays
    if (!check) throw new Error('the answer holds no check')
    onChecked()
    // The agreed state follows the check by a moment.
    setTimeout(onChecked, 1500)
    const subject = h(
      'p',
      { class: 'subject' },
      relayLink(check.url),
      !turnedAway(check.errors.open) && verdict(check.online),
    )
    return [!url && [subject, probes(check)], proof(answer)]
  })
  return h('div', { class: 'check-box' }, form, outcome)
}
