// Every element is made here, and a string only ever becomes a text node or an attribute's value. Nothing on the page
// is parsed as HTML, so no relay's text can become markup.

import { notePlace } from './reader-place.js'

export type Child = Node | string | number | false | null | undefined | Child[]
type Attributes = Record<string, string | number | boolean | undefined>

function nodesOf(child: Child): (Node | string)[] {
  if (Array.isArray(child)) return child.flatMap(nodesOf)
  if (child === false || child === null || child === undefined) return []
  return [typeof child === 'number' ? String(child) : child]
}

export function fill<E extends Element>(element: E, ...children: Child[]): E {
  element.replaceChildren(...nodesOf(children))
  return element
}

function withAttributes<E extends Element>(element: E, attributes: Attributes): E {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, value === true ? '' : String(value))
  }
  return element
}

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return fill(withAttributes(document.createElement(tag), attributes), children)
}

export function svg(tag: string, attributes: Attributes, ...children: Child[]): SVGElement {
  return fill(withAttributes(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes), children)
}

/** The content security policy forbids `style` attributes, but not this. Values are shares of the parent. */
export function placed<E extends HTMLElement>(
  element: E,
  shares: Partial<Record<'left' | 'top' | 'width', number>>,
): E {
  for (const [side, share] of Object.entries(shares)) element.style.setProperty(side, `${(100 * share).toFixed(3)}%`)
  return element
}

/** The drawings that wait while a mouse button or a finger is down, since they would break off its click or drag. */
let heldBack: Map<HTMLElement, Child> | undefined

function drawHeldBack(): void {
  const drawings = heldBack ?? []
  heldBack = undefined
  for (const [region, children] of drawings) refill(region, children)
}

addEventListener('pointerdown', () => {
  heldBack ??= new Map()
})
// A menu or a dialog takes the release for itself, and the next move shows that the button is up. The click comes first.
for (const type of ['pointerup', 'pointercancel', 'pointermove', 'keydown', 'change'] as const) {
  addEventListener(type, (event) => heldBack && !(event as PointerEvent).buttons && setTimeout(drawHeldBack))
}

/** Redraws a region with fresh data. The reader keeps their focus, their selection and where they had scrolled to. */
export function refill(region: HTMLElement, ...children: Child[]): void {
  if (heldBack) return void heldBack.set(region, children)
  const nodes = nodesOf(children)
  const isDrawn = (node: Node | string, index: number): boolean =>
    typeof node !== 'string' && node.isEqualNode(region.childNodes.item(index))
  // A screen reader reads the focused element out again each time that it is replaced.
  if (nodes.length === region.childNodes.length && nodes.every(isDrawn)) return
  const putBack = notePlace(region)
  region.replaceChildren(...nodes)
  putBack()
}
