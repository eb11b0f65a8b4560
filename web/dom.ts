// Every element is made here, and a string only ever becomes a text node or an attribute's value. Nothing on the page
// is parsed as HTML, so no relay's text can become markup.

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

/** Redraws a region with fresh data, unless that would take the focus or a selection from the reader. */
export function refill(region: HTMLElement, ...children: Child[]): void {
  const selection = getSelection()
  const isSelected = selection?.isCollapsed === false && region.contains(selection.anchorNode)
  if (!isSelected && !region.contains(document.activeElement)) fill(region, children)
}
